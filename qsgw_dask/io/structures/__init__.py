"""Structure file formats.

POSCAR, CIF and XYZ are parsed here, because ASE's readers guess where a calculation of hours must
not: they take elements from a title, drop short CIF rows and pick one of two origins.
"""
