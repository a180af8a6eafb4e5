"""Can the model recover a truth that it simulated?"""
