"""Compiling, vector arithmetic, random streams and triangular solves."""
