"""The public functions, which import the numerical code only when they are called.

An option that is left at None was not given, and takes the default that its description states.
"""
