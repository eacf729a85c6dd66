"""Fuzzy changes-in-changes (de Chaisemartin and D'Haultfoeuille 2014)."""
