defaults: [base]
