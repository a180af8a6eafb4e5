"""Where is its maximum?"""
