"""Turn numbers into codes: choose scales, widths and levels, and pass the errors on."""
