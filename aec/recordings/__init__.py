"""Cleans whole recordings, one pair or a folder of them."""
