"""Users' own functions and objects: finding them, telling when they change, sending them to workers."""
