---
namespace: k3stoken
name: fleet
version: 0.5.0
readme: README.md
authors:
  - k3stoken authors
description: Create, revoke and rotate the join tokens of k3s and RKE2 clusters, and join nodes from an inventory
license:
  - GPL-3.0-or-later
tags:
  - infrastructure
  - security
  - kubernetes
  - k3s
  - rke2
# Galaxy insists on a URL. This is a placeholder until the project has a public home.
repository: https://example.invalid/k3stoken
build_ignore:
  - ".*"
  - dist
  - packaging
  - tests
  - Makefile
  - pyproject.toml
