"""The claims and the numerical study of the paper, checked against exact solutions."""
