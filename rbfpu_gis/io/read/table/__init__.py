"""Tables of points: text files and workbooks.

`text` and `sheets` turn a file into blocks of lines. `layout` finds the separator, the header and the first row from
the opening lines, `columns` picks x, y and z, `rows` parses the lines, and `points` joins these steps.
"""
