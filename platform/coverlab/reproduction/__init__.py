"""Running a bundle again in a fresh home, and comparing what that gives with what the bundle has."""
