"""Is the plant steady, and can its readings be believed?"""
