---
galaxy_info:
  author: k3stoken authors
  description: Surveys, plans and carries out a run for the rotate and sync roles
  license: GPL-3.0-or-later
  min_ansible_version: "2.18"
