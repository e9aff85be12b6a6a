"""Sizes past which input is refused at once. All are far above real use; docs/reference/limits.md lists them."""

CONDITIONS = 100_000
REPLICATES = 100_000_000
LENGTH = 2_000_000
HORIZON = 10_000
LEVELS = 100
PERIOD = 10_000
PATHS = 1_000_000  # resamples, or futures
PATH_VALUES = 50_000_000  # paths x horizon
SETTING_VALUES = 50_000_000  # in the settings of processes and methods, summed over the conditions
DEPTH = 256  # of tables and lists inside one another
KEY_STEPS = 500_000  # the keys of a file x the dots in its longest
DIGITS = 4_300  # Python prints no longer whole number
STUDY_FILE_BYTES = 1_000_000
TABLE_BYTES = 500_000_000
WORKBOOK_BYTES = 100_000_000
TABLE_ROWS = 10_000_000
TABLE_COLUMNS = 50_000
TABLE_CELLS = 100_000_000
DATA_VALUES = 500_000_000
FORECAST_VALUES = 300_000_000  # forecasts x their different quantiles or samples, in an audit
POLYGON_BYTES = 50_000_000  # a GeoJSON file or a shapefile, which is held in memory
ISCCP_FILE_BYTES = 300_000_000
DEPENDS_BYTES = 1_000_000_000  # all the files of a study's `depends`, which are held in memory
BUNDLED_DATA_BYTES = 100_000_000  # further files of data are named by checksum
SCRIPT_VALUES = 200_000  # in the variables of a script, which a bundle has as text
