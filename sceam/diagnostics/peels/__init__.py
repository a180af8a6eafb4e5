"""What would the fit have been without its last years?"""
