---
galaxy_info:
  author: k3stoken authors
  description: Brings every node to the token that the datastore has
  license: GPL-3.0-or-later
  min_ansible_version: "2.18"
