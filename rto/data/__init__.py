"""Plant data and sensor lists, from the files that historians and spreadsheets write."""
