"""What does the graph say about causes, and do the data agree?"""
