"""Tables of results and of counts, from CSV files, workbooks and DataFrames."""
