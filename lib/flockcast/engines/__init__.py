"""What runs the stages: one interface, which Spark and this process implement."""
