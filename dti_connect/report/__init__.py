"""The HTML reports, with their pictures, charts, QC summary and methods paragraph."""
