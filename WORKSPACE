workspace(name = "symla_project")

load("//third_party:python_environment.bzl", "python_environment")

python_environment(name = "python_environment")

register_toolchains("@python_environment//:toolchain")
