"""Readers for the files that people export: meter readings, prices, weather, charging sessions.

A config names a file with the keys in `spec`. `series.read_series` then takes it through these
steps, each of which refuses what it cannot be sure of, and names the key that would settle it:

1. Bytes to rows of cells. `text` finds the encoding and `csv_cells` the separator; `workbook`
   does the same for xlsx.
2. Rows to a table. `layout` finds the header and the body among titles and footers, and `table`
   holds the body by column. A table is parsed once, however many loads name its file.
3. A time for each row. `time_columns` finds the columns that tell the time, `dates` reads one
   cell of them, and `local_time` applies the zone. `timeline` puts the rows in order, and
   `mixed_series` refuses those of several meters.
4. A value for each row. `number_columns` settles the decimal mark and the unit, with `numerals`
   for one cell and `units` for one header. `series_reader` joins times and values as
   `TimedValues`, and `running_totals` turns a meter's count into amounts.
5. A value for each slot. `resampling` finds the gaps, and averages or interpolates.

`epw` replaces steps 1 to 4 for weather files. `sessions.read_sessions` shares steps 1 and 2, and
makes a car's stay of each row. `vocabulary` knows what headers mean in several languages.

Every agent imports `spec` and `text`. The rest is imported only when a config names a file.
"""
