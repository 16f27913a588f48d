"""The general solver: the loop of phases around a method's steps. Start reading at ``loop``."""
