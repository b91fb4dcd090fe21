"""Files as tables of cells: text, workbooks and Parquet. It knows nothing of credit."""
