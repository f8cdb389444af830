---
galaxy_info:
  author: k3stoken authors
  description: Joins the hosts of an inventory to a k3s or RKE2 cluster
  license: GPL-3.0-or-later
  min_ansible_version: "2.18"
