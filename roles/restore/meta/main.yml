---
galaxy_info:
  author: k3stoken authors
  description: Restores a cluster from a snapshot, whichever token that needs
  license: GPL-3.0-or-later
  min_ansible_version: "2.18"
