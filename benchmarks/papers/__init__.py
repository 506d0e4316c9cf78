"""The tables of the source papers, reproduced."""
