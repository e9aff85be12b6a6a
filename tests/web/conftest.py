from tests.web.rig import visit  # noqa: F401
