"""The computing half of coverlab. Private: users import only `coverlab`."""
