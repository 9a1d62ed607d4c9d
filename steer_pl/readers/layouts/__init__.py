"""A file for each layout in which labs and their tools save recordings. `readers/formats.py` lists them."""
