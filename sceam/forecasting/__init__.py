"""What comes next, and how well could that have been foreseen?"""
