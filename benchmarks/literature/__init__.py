"""The papers' tables, as published beside ours. Each other module here is a paper, and has `tables(quick)`."""
