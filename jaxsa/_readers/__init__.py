"""Readers of the files that users give: tables of points, and files of atoms."""
