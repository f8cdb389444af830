---
galaxy_info:
  author: k3stoken authors
  description: Ends credentials that got out, and locks revoked nodes out
  license: GPL-3.0-or-later
  min_ansible_version: "2.18"
