# frozen_string_literal: true

# Invented projects and users for a new Redmine. It prints the administrator's API key.
Redmine::DefaultData::Loader.load('en')
Setting.rest_api_enabled = '1'
Setting.login_required = '1'
admin = User.find_by_login('admin')
admin.update!(must_change_passwd: false)
manager = Role.find_by_name('Manager')

def user(login)
  User.create!(login: login, firstname: login, lastname: 'Example', mail: "#{login}@example.com",
               password: 'an example password')
end

person = user('user-1')
person.api_key
%w[alpha beta].each do |name|
  project = Project.create!(name: name.capitalize, identifier: name, is_public: false)
  [person, user("bot-#{project.id}")].each do |member|
    Member.create!(project: project, principal: member, roles: [manager])
  end
end
puts admin.api_key
