"""How are results kept as plain data?"""
