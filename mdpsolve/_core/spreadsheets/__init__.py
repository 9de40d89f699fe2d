"""Spreadsheets and data frames, however they were saved."""
