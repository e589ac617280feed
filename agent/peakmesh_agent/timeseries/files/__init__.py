"""Readers for the files that people export: meter readings, prices, weather, charging sessions.

A config names a file with the keys in `spec`. `series.read_series` then takes it through these
steps, each of which refuses what it cannot be sure of, and names the key that would settle it:

1. Bytes to `rows` of cells. `loader` finds out what kind of file it is, and parses it once however
   many loads name it. `text` finds the encoding and `csv_cells` the separator; `workbook` reads
   xlsx.
2. Rows to a table. `layout` finds the header and the body among titles and footers, and `table`
   holds the body by column, as `packed_cells`. `table_series` leads it through the next two steps.
3. A time for each row. `time_columns` finds the columns that tell the time. `dates` reads one cell
   of them, `stamp_columns` a whole column, and `local_time` applies the zone. `timeline` puts the
   rows in order, `mixed_series` refuses those of several meters, and `other_years` lets one year
   stand for another.
4. A value for each row. `number_columns` settles the decimal mark and the unit, with `numerals`
   for one cell, `units` for one header, and `empty_cells`. `series_reader` joins times and values
   as `readings.Readings`.
5. A value for each slot. `running_totals` turns a meter's count into amounts. `resampling`, one
   folder up, finds the gaps, and averages or interpolates.

A file that is no plain table, such as EPW, NEM12 or a feed's saved reply, has a small reader in
`formats` that replaces steps 2 to 4. That is the place for a new format. `sessions.read_sessions`
shares steps 1 and 2, and makes a car's stay of each row. `vocabulary` knows what headers mean in
several languages.

Every agent imports `spec` and `text`. The rest is imported only when a config names a file.
"""
