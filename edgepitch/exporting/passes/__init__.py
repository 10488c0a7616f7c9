"""Graph passes that change no result. ``pass_lists.py`` says which files go through which."""
