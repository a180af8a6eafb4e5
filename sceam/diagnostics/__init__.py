"""Is the fit any good, and better than another?"""
