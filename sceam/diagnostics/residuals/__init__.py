"""How far is each observation from what the model expects?"""
