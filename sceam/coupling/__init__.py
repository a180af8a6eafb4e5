"""How does an assessment plug in, alone or with a DSEM?"""
