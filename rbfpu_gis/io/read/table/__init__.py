"""Tables of points: text files and workbooks.

`text` and `sheets` turn a file into blocks of lines. `layout` finds the separator, the header and the first row from
the opening lines, `columns` picks x, y and z, `sections` sets aside and counts the lines that are not
points, `rows` parses the others, and `points` joins these steps.
"""
