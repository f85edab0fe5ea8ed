"""The rows and cells of text files, workbooks, JSON, Parquet, Stata and DataFrames."""
