"""Real data in memory: series, panels, fields, time axes and geography."""
