"""What does the text of a graph mean?"""
