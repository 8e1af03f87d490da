name: pilot
