inbounds:
  family:
    keys:
      - { id: ann, method: chacha20-ietf-poly1305, password: "${ANN_PASSWORD}" }
