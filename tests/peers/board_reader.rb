# frozen_string_literal: true

# An app on Rails' controllers that says which boards it read: board_reader.rb PORT.
require 'action_controller'
require 'puma'

# It merges the query and the body, and wraps a bare JSON body in "card", as any Rails API does.
class CardsController < ActionController::API
  wrap_parameters :card, format: :json

  def read
    all = params.to_unsafe_h
    card = all['card'].is_a?(Hash) ? all['card']['board_id'] : nil
    render json: { board_id: all['board_id'], card: card, ids: all['ids'] }
  end
end

ActionController::API.logger = Logger.new(nil)
app = lambda do |env|
  CardsController.action(:read).call(env.merge('action_dispatch.logger' => Logger.new(nil)))
rescue StandardError
  [400, { 'Content-Length' => '0' }, []]
end
server = Puma::Server.new(Rack::ContentLength.new(app))
server.add_tcp_listener('127.0.0.1', Integer(ARGV[0]))
server.run.join
