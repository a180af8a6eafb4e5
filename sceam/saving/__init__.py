"""How is a fit saved, and loaded again?"""
