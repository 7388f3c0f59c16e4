"""The engine for small inputs: this process and its cores, without a JVM."""
