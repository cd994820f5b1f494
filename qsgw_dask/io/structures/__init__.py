"""Structure file formats.

A format has a reader here where ASE's guesses or drops what a calculation of hours depends on: it
takes elements from any title, passes over short CIF rows, picks one of two origins and gives all
species of one element the same moment. The rest go through ASE, in `foreign`.
"""
