"""What is to be fitted: the parameters, and the terms of the joint likelihood."""
