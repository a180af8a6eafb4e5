"""What data could the model give?"""
