"""What every layer shares. Nothing here imports the rest of the package.

Errors, budgets, arrays, labels and checks on fields stand here. The folders are `compiled` (Numba),
`display` (what people read), `files` (bytes on the disk) and `spreadsheets` (cells).
"""
