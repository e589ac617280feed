"""Small readers for formats that the general reader of tables cannot work out alone.

`epw`, `nem12` and `saved_reply` are no tables. Each has a class with the `read` method of
`readings.SeriesFile`, and `loader` recognises it. `json_records` and `undated` make a table of
something that lacks rows or dates. `weather` and `title_zone` leave the reading to the general
reader, and tell it what the format or the title fixes, such as the time zone.
"""
