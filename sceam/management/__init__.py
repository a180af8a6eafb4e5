"""How is the stock doing, what may be caught, and how well would that rule work?"""
