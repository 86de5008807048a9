"""The stages of `run_protocol`, in its order: describing, fitting, inferring and assessing."""
