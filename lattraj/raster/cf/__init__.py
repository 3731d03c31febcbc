"""What the CF conventions, and the habits of data centres, say a NetCDF variable means."""
